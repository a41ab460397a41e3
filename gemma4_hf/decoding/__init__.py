"""How tokens get written: the decoding loop and its forward passes."""
