// Runs in the browser. It runs each test in a new page, which is a frame of this one, and then in a
// new Worker, and reports each result to `chromium.mjs`.

import { TIMEOUT, testNames } from "./common.mjs";
import * as bindings from "./tests.mjs";

// Each starts `one_test.mjs`, passes its message on, and gives a function that ends it.
const places = {
  page(name, onMessage) {
    const frame = Object.assign(document.createElement("iframe"), { src: `frame?${name}` });
    onmessage = (event) => event.source === frame.contentWindow && onMessage(event.data);
    document.body.append(frame);
    return () => frame.remove();
  },
  Worker(name, onMessage) {
    const worker = new Worker(`one_test.mjs?${name}`, { type: "module" });
    worker.onmessage = (event) => onMessage(event.data);
    return () => worker.terminate();
  },
};

for (const name of testNames(bindings, location.search.slice(1))) {
  for (const [place, start] of Object.entries(places)) {
    const { promise, resolve } = Promise.withResolvers();
    const timer = setTimeout(resolve, TIMEOUT, { failure: "it timed out" });
    const end = start(name, resolve);
    const { failure } = await promise;
    clearTimeout(timer);
    end();
    await fetch("result", { method: "POST", body: JSON.stringify({ name, place, failure }) });
  }
}
await fetch("done");
