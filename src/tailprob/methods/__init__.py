"""The estimation methods. Each is a frozen settings object that knows nothing of files, workers or the terminal."""
