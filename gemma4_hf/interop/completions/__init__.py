"""Chat completions in this process, for the OpenAI client and LangChain alike."""
