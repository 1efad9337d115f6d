"""Networks from pandapower and MATPOWER. pandas and pandapower go no further than this package."""

from gridmodel.importers.source import Imported, import_network, is_network

__all__ = ["Imported", "import_network", "is_network"]
