# By the labels that the operator itself gives: the job's pods reach each other, and the
# operator's namespace reaches the scheduler's two ports.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dnmf-operator
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dnmf}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dnmf}
      ports: [{port: 8786}, {port: 8789}]
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
      ports: [{port: 8786}, {port: 8787}]
