"""From the user's data to batches, and from batches to Hessians."""
