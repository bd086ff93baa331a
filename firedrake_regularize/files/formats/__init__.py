"""One module for each format of meshes, networks and geometries."""
