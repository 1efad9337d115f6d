"""What the meters should read next, and the uses of that."""
