# The operator gives the driver and the workers DASK_SCHEDULER_ADDRESS.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dnmf
  labels: {app.kubernetes.io/name: dnmf}
spec:
  job:
    spec:
      restartPolicy: Never  # the operator's default would retry bad input for ever
      activeDeadlineSeconds: 72000
      terminationGracePeriodSeconds: 120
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
        - name: driver
          image: dnmf
          command: [dnmf, fit]
          env:
            - {name: DNMF_CONFIG, value: /etc/dnmf/dnmf.toml}
            - {name: DNMF_LOG_FORMAT, value: json}
            - {name: DNMF_SUMMARY, value: /dev/termination-log}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {cpu: "4", memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: settings, mountPath: /etc/dnmf, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: data, persistentVolumeClaim: {claimName: dnmf-data}}
        - {name: settings, configMap: {name: dnmf-settings}}
        - {name: tmp, emptyDir: {}}
  cluster:
    spec:
      scheduler:
        service:
          selector: {dask.org/cluster-name: dnmf, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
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
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe: {httpGet: {path: /health, port: http-dashboard}}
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
      worker:
        replicas: 2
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
                - --name=$(DASK_WORKER_NAME)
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
