# The TypeScript descriptor of the Python service. After a change to it, run "npx buf generate".
version: v2
inputs:
  - directory: schemas
plugins:
  - local: protoc-gen-es
    out: src/gen
    opt: target=ts
