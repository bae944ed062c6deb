# A Spark master and two workers. docs/deployment.md shows how to run a job on them.
name: sparkproto

x-node: &node
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  environment:
    MASTER_HOST: master
  volumes:
    - ${INPUT:-../examples}:/input:ro
    - results:/results

services:
  master:
    <<: *node
    command: [master]
    hostname: master
    # Spark has no authentication here, so only its status page is published, and only to this host.
    ports: ["127.0.0.1:8080:8080"]
  worker-1:
    <<: *node
    command: [worker]
    depends_on: [master]
  worker-2:
    <<: *node
    command: [worker]
    depends_on: [master]
  job:
    <<: *node
    profiles: [job]
    command: [cluster, /input/penguins.csv, --explain, species, year, --output, /results/penguins, --overwrite]
    depends_on: [worker-1, worker-2]

volumes:
  results:
