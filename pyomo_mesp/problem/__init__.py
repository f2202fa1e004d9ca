"""The interfaces of criteria and bounds, and the small types that the algorithms exchange."""
