# Mutual TLS for the cluster overlay. The Secret dnmf-tls holds ca.crt, tls.crt and tls.key.
# Dask checks no host name, so the authority must sign for this cluster alone.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - patch: |
      apiVersion: v1
      kind: ConfigMap
      metadata: {name: dnmf-dask}
      data:
        DASK_SCHEDULER_ADDRESS: tls://dnmf-scheduler:8786
        DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
        DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/dnmf-tls/ca.crt
        DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/dnmf-tls/tls.crt
        DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/dnmf-tls/tls.key
        DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/dnmf-tls/tls.crt
        DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/dnmf-tls/tls.key
        DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/dnmf-tls/tls.crt
        DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/dnmf-tls/tls.key
  - target: {kind: CronJob}
    patch: |
      - op: add
        path: /spec/jobTemplate/spec/template/spec/volumes/-
        value: {name: tls, secret: {secretName: dnmf-tls}}
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/volumeMounts/-
        value: {name: tls, mountPath: /etc/dnmf-tls, readOnly: true}
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/volumes/-
        value: {name: tls, secret: {secretName: dnmf-tls}}
      - op: add
        path: /spec/template/spec/containers/0/volumeMounts/-
        value: {name: tls, mountPath: /etc/dnmf-tls, readOnly: true}
