"""Large jobs on a Dask cluster."""

from beamlock_tools.cluster.connection import Cluster

__all__ = ["Cluster"]
