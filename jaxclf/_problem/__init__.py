"""The plant and the costs, checked, centred and scaled."""
