"""What electricity costs and how much may be drawn: each charge with its bill and its formulation."""
