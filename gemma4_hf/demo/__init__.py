"""A toy Gemma 4 that runs anywhere, and the two tools it was trained to call."""

from pathlib import Path

__all__ = ["CHECKPOINT", "add", "get_weather"]

CHECKPOINT = str(Path(__file__).parent / "checkpoint")
SKIES = ("sunny", "cloudy", "rainy", "windy", "foggy")


def get_weather(city: str) -> dict[str, object]:
    """Get made-up weather for a city.

    Args:
        city: The name of the city.
    """
    seed = sum(city.encode())
    return {"celsius": seed % 35, "sky": SKIES[seed % len(SKIES)]}


def add(a: int, b: int) -> int:
    """Add two numbers.

    Args:
        a: The first number.
        b: The second number.
    """
    return a + b
