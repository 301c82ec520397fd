"""Downloads the embedding model for tests that have no network. usage: fetch_model.py FOLDER MODEL"""

import os
import sys
import urllib.request

hub = os.environ.get("HF_ENDPOINT", "https://huggingface.co").rstrip("/")
for name in ("config.json", "tokenizer.json", "model.safetensors"):
    urllib.request.urlretrieve(f"{hub}/{sys.argv[2]}/resolve/main/{name}", os.path.join(sys.argv[1], name))
