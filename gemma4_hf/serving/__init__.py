"""Chat completions, for the in-process client, LangChain and the server alike."""
