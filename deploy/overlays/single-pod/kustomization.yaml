# A nightly job in one pod. Edit this file, then: kubectl apply -k deploy/overlays/single-pod
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]

components: []  # may hold ../../components/s3

images:
  - {name: dnmf, newName: registry.example.com/dnmf, newTag: "0.1.0"}

configMapGenerator:
  - name: dnmf-settings
    options: {disableNameSuffixHash: true}
    literals:
      - |  # any flag of `dnmf fit`
        dnmf.toml=
        text = "/data/text"  # leave this out if the input is a matrix that you write yourself
        input = "/data/corpus.zarr"
        output = "/data/topics"
        report = "/data/topics.html"
        rank = 50
        init = "latest"
        keep = 7

patches:
  - target: {kind: CronJob}
    patch: |
      - {op: replace, path: /spec/schedule, value: "0 2 * * *"}
