# One fit on the Dask operator. Edit this file, then: kubectl apply -k deploy/overlays/dask-job
# To run again, first: kubectl delete daskjob dnmf --cascade=foreground
# (delete -k would take the volume too.)
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base, dask-job.yaml, operator-access.yaml]

components: []  # may hold ../../components/s3

images:
  - {name: dnmf, newName: registry.example.com/dnmf, newTag: "0.1.0"}

configMapGenerator:
  - name: dnmf-settings
    options: {disableNameSuffixHash: true}
    literals:
      - |  # any flag of `dnmf fit`
        dnmf.toml=
        input = "/data/corpus.zarr"
        output = "/data/topics"
        rank = 50
        init = "latest"
        keep = 7
        run = "first"  # the same name resumes; a new one starts the next run
        wait_for_workers = 2
        cluster_timeout = 600

patches:
  - target: {kind: DaskJob}
    patch: |
      - {op: replace, path: /spec/cluster/spec/worker/replicas, value: 2}
  - target: {kind: PersistentVolumeClaim}
    patch: |
      - {op: replace, path: /spec/accessModes, value: [ReadWriteMany]}
  - patch: |
      {apiVersion: batch/v1, kind: CronJob, metadata: {name: dnmf}, $patch: delete}
