apiVersion: v1
kind: ConfigMap
metadata:
  name: dnmf-dask
data:
  DASK_SCHEDULER_ADDRESS: tcp://dnmf-scheduler:8786
  DASK_DISTRIBUTED__CLIENT__DIRECT_TO_WORKERS: "True"  # factors need not pass the scheduler
