"""Groups and regions that are chosen by position, and meshes that follow small ones."""

from fem.selection.choosing import Place, Role, add_places

__all__ = ["Place", "Role", "add_places"]
