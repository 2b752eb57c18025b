# One Slurm array task a job. Needs the `slurm` extra, and a cache that all nodes can reach.
defaults:
  - submitit_slurm

partition: null
timeout_min: 120
cpus_per_task: 4
mem_gb: 8
gpus_per_node: null
tasks_per_node: 1
array_parallelism: 64
max_num_timeout: 3  # a job that runs out of time is queued again, and resumes
