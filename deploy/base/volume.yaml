apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dnmf-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 100Gi}
