import sys
from importlib import import_module

PARTS = (
    "targets",
    "speed_limit",
    "rough",
    "open_faces",
    "stepping",
    "blocks",
    "materials",
    "inertia",
    "solids",
    "convection",
    "paper",
    "peers",
    "cluster",
    "memory",
    "postprocessing",
    "picture",
)

for part in sys.argv[1:] or PARTS:
    if part not in PARTS:
        sys.exit(f"unknown part {part!r}; choose from {', '.join(PARTS)}")
    import_module(f"benchmarks.{part}").main()
