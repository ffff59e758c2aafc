apiVersion: v1
kind: Service
metadata:
  name: dnmf-scheduler
spec:
  selector: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: scheduler}
  ports: [{name: comm, port: 8786, targetPort: comm}]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dnmf-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}  # two schedulers would split the workers
  selector:
    matchLabels: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: scheduler}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: scheduler}
    spec:
      enableServiceLinks: false  # Dask would read the DASK_* among them as settings
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: dnmf
          command: [dask, scheduler]
          # IPv6 needs the brackets, and Dask's HTTP server takes no such address but by a name.
          args: ["--host=[$(POD_IP)]", --port=8786, "--dashboard-address=$(POD_NAME):8787"]
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          envFrom: [{configMapRef: {name: dnmf-dask}}]
          ports: [{name: comm, containerPort: 8786}, {name: http, containerPort: 8787}]
          startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10}
          livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10, failureThreshold: 30}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: tmp, emptyDir: {}}
