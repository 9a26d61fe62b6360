"""The kinds of model that a study can name, behind the interface of `base`.

`kinds` lists them. `python`, `command` and `umbridge` are a user's own, and share `user`.
`thermoelastic` is the bundled solver: `specimen` reads its ``[model]``, `sensors` its ``[design]``,
and `names` the names in their formulas. `derived`, `prediction` and `noise` serve every kind.
"""
