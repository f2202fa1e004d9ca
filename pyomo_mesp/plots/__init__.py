"""Pictures of results. They need matplotlib, which is imported when one is drawn."""
