"""What an analysis shows: a page, its plots, a summary and a digest."""
