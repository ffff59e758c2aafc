apiVersion: apps/v1
kind: Deployment
metadata:
  name: dnmf-worker
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: worker}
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
        - name: worker
          image: dnmf
          command: [dask, worker]
          args:
            - --no-nanny  # Kubernetes restarts a worker itself
            - --nthreads=$(CORES)
            - --memory-limit=$(MEMORY)
            - --worker-port=8789
            - --death-timeout=300
            # IPv6 needs the brackets, and Dask's HTTP server takes no such address but by a name.
            - "--host=[$(POD_IP)]"
            - --dashboard-address=$(POD_NAME):8788
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: CORES, valueFrom: {resourceFieldRef: {resource: limits.cpu}}}
            - {name: MEMORY, valueFrom: {resourceFieldRef: {resource: limits.memory}}}
          envFrom: [{configMapRef: {name: dnmf-dask}}]
          ports: [{name: http, containerPort: 8788}]
          startupProbe: {httpGet: {path: /health, port: http}, periodSeconds: 2, failureThreshold: 90}
          readinessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10}
          livenessProbe: {httpGet: {path: /health, port: http}, timeoutSeconds: 10, failureThreshold: 30}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dnmf-data}}
        - {name: tmp, emptyDir: {}}
