apiVersion: batch/v1
kind: CronJob
metadata:
  name: dnmf
spec:
  schedule: "0 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 3600
  jobTemplate:
    spec:
      activeDeadlineSeconds: 72000  # over before the next night's run is due
      backoffLimit: 6
      podFailurePolicy:
        rules:
          - action: Ignore  # an eviction is no failure
            onPodConditions: [{type: DisruptionTarget, status: "True"}]
          - action: FailJob  # bad input stays bad
            onExitCodes: {containerName: driver, operator: In, values: [2]}
      template:
        metadata:
          labels: {app.kubernetes.io/name: dnmf, app.kubernetes.io/component: driver}
        spec:
          restartPolicy: Never
          terminationGracePeriodSeconds: 120  # to write a checkpoint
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
                - name: DNMF_RUN  # the same for a retry, and new for the next night
                  valueFrom:
                    fieldRef:
                      fieldPath: metadata.labels['batch.kubernetes.io/job-name']
              envFrom:
                - configMapRef: {name: dnmf-dask, optional: true}  # only the cluster overlay has it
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
