# Whoever reaches a Dask scheduler or worker can run code on it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dnmf
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: dnmf}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: dnmf}
      ports: [{port: 8786}, {port: 8789}]  # the scheduler's, and the workers' for arrays
