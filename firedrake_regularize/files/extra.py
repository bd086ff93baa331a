"""The packages of the gis extra, which only GIS files and geometries in WKT need."""

try:
    import pyogrio
    import pyogrio.raw
    import shapely
    import shapely.geometry
except ImportError as error:
    raise ImportError(
        f"GIS files and geometries in WKT need pyogrio and shapely ({error}). "
        "Install the gis extra: pip install pyogrio shapely"
    ) from error

__all__ = ["pyogrio", "shapely"]
