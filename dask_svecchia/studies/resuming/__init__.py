"""What lets a sweep or a batch go on where it stopped."""
