"""Finding clips, their lists and their random draws, for `batch` and the dataset alike."""
