"""Groups and regions that are chosen by position, and meshes that follow small ones."""

from fem.selection.choosing import Place, Role, add_group, add_places, add_region

__all__ = ["Place", "Role", "add_group", "add_places", "add_region"]
