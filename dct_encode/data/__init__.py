"""Pictures, class names and batches, in the forms that users hand them over."""
