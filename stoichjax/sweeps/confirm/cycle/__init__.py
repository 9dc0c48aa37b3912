"""The test for a stable cycle. Begin with `confirmation`, which describes it."""
