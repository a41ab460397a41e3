"""What the tests of the agent loop share."""

ADD = "⟦add{a:1,b:2}⟧"
ASK = "<|tool_response>"


def results(chat):
    return [message["content"] for message in chat.messages if message["role"] == "tool"]
