// Runs in a frame or a Worker. It runs the test that its address names, and tells `page.mjs`.

import { runTest } from "./common.mjs";
import * as bindings from "./tests.mjs";

const report = (message) => (globalThis.parent ?? globalThis).postMessage(message);

// A panic writes its message here, and then traps. In a task, nothing can catch that trap.
let panics = "";
console.error = (message) => (panics += `${message}\n`);
const fail = (error) => report({ failure: `${panics}${error}` });
addEventListener("error", (event) => fail(event.message));
addEventListener("unhandledrejection", (event) => fail(event.reason));

runTest(bindings, "tests_bg.wasm", location.search.slice(1)).then(() => report({}), fail);
