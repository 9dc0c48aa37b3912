"""The figures and printed numbers of the catalogue's papers, recomputed with the public interface of stoichjax."""
