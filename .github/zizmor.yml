# GitHub's and the PyPA's own actions may follow a tag; any other needs a commit hash.
rules:
  unpinned-uses:
    config:
      policies:
        actions/*: ref-pin
        pypa/*: ref-pin
        "*": hash-pin
  # Local workflows are called by path, which every runner and linter knows.
  self-repository:
    disable: true
