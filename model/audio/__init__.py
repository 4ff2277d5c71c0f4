"""Reading recordings, intact or damaged, as samples."""
