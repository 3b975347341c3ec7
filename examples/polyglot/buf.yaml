version: v2
modules:
  - path: proto
  - path: schemas
lint:
  use:
    - STANDARD
breaking:
  use:
    - WIRE_JSON
