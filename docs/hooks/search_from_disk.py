"""Makes the theme's search work in a site that is opened from disk, without a server.

A page under file:// may neither fetch the index nor start a worker from a file, so both are
handed to it as scripts. The theme's own `offline` plugin loads a script from the network for that.
"""

import json
from pathlib import Path

from mkdocs.plugins import event_priority

WORKER_FROM_TEXT = """\
if (location.protocol === "file:") {
  const address = URL.createObjectURL(new Blob([%s], {type: "text/javascript"}));
  window.Worker = class extends Worker { constructor() { super(address); } };
}
"""


def on_config(config):
    config.use_directory_urls = False
    config.extra["polyfills"] = ["search/worker.js"]


@event_priority(-100)  # after the search plugin has written its index
def on_post_build(config):
    site = Path(config.site_dir)
    index = (site / "search/search_index.json").read_text("utf-8")
    (site / "search/search_index.js").write_text(f"var __index = {index}", "utf-8")
    worker = next(site.glob("assets/javascripts/workers/search.*.min.js")).read_text("utf-8")
    (site / "search/worker.js").write_text(WORKER_FROM_TEXT % json.dumps(worker), "utf-8")
