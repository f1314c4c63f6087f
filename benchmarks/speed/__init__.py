"""What a step costs in time, memory and compilation."""
