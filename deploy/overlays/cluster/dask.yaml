apiVersion: v1
kind: ConfigMap
metadata:
  name: dnmf-dask
data:
  DASK_SCHEDULER_ADDRESS: tcp://dnmf-scheduler:8786
