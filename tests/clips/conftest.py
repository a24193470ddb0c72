from tests.batch.conftest import out, tree, videos

__all__ = ["out", "tree", "videos"]
