"""Where a model's calls run, and how a batch is shared among workers."""
