"""What a campaign is for. Each goal asks a study how far it is, and which runs to make next."""
