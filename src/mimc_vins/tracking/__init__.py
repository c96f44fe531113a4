"""Images in, feature tracks out."""
