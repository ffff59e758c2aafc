# S3 in place of the volume, which is the first in each list. The Secret dnmf-s3 holds the AWS_*
# variables.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - patch: |
      {apiVersion: v1, kind: PersistentVolumeClaim, metadata: {name: dnmf-data}, $patch: delete}
  - target: {kind: CronJob}
    patch: |
      - {op: remove, path: /spec/jobTemplate/spec/template/spec/volumes/0}
      - {op: remove, path: /spec/jobTemplate/spec/template/spec/containers/0/volumeMounts/0}
      - op: add
        path: /spec/jobTemplate/spec/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: dnmf-s3}}
  - target: {kind: Deployment, name: dnmf-worker}
    patch: |
      - {op: remove, path: /spec/template/spec/volumes/0}
      - {op: remove, path: /spec/template/spec/containers/0/volumeMounts/0}
      - op: add
        path: /spec/template/spec/containers/0/envFrom/-
        value: {secretRef: {name: dnmf-s3}}
  - target: {kind: DaskJob}
    patch: |
      - {op: remove, path: /spec/job/spec/volumes/0}
      - {op: remove, path: /spec/job/spec/containers/0/volumeMounts/0}
      - op: add
        path: /spec/job/spec/containers/0/envFrom
        value: [{secretRef: {name: dnmf-s3}}]
      - {op: remove, path: /spec/cluster/spec/worker/spec/volumes/0}
      - {op: remove, path: /spec/cluster/spec/worker/spec/containers/0/volumeMounts/0}
      - op: add
        path: /spec/cluster/spec/worker/spec/containers/0/envFrom
        value: [{secretRef: {name: dnmf-s3}}]
