"""A section is a module here with `races()`, and a line in `SECTIONS`, which gives the order."""

SECTIONS = (
    "scenarios",
    "shapes",
    "floor",
    "libraries",
    "realised",
    "peers",
    "robust",
    "servers",
    "interdiction",
    "exposure",
    "paths",
    "games",
    "cones",
    "reading",
    "large",
)
