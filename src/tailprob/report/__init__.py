"""Results for people to read: on the terminal (`terminal`), and as a page of HTML (`page`)."""
