// Serves the tests on loopback to a headless Chromium, and prints what `page.mjs` reports.
//
// usage: node chromium.mjs BINDINGS_DIRECTORY [TEST]
//
// The browser is the program that CHROMIUM names, or else `chromium`.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { json } from "node:stream/consumers";

import { conclude } from "./common.mjs";

const [directory, only = ""] = process.argv.slice(2);

const html = (script) => ["text/html", `<!doctype html><script type="module" src="${script}"></script>`];
const script = (path) => ["text/javascript", readFileSync(path)];
const files = {
  "/": html("page.mjs"),
  "/frame": html("one_test.mjs"),
  "/tests.mjs": script(`${directory}/tests.mjs`),
  "/tests_bg.wasm": ["application/wasm", readFileSync(`${directory}/tests_bg.wasm`)],
};
for (const name of ["common.mjs", "one_test.mjs", "page.mjs"]) {
  files[`/${name}`] = script(new URL(name, import.meta.url));
}

let [passed, failed] = [0, 0];
const server = createServer(async (request, response) => {
  const [path] = request.url.split("?");
  if (path === "/result") {
    const { name, place, failure } = await json(request);
    console.log(`test ${name}, in a ${place} ... ${failure ? `FAILED\n${failure}` : "ok"}`);
    failure ? failed++ : passed++;
  } else if (path === "/done") {
    process.exitCode = conclude(passed, failed);
    stop();
  }
  const [type, body] = files[path] ?? ["text/plain", ""];
  response.writeHead(200, { "content-type": type }).end(body);
});
await once(server.listen(0, "127.0.0.1"), "listening");

const profile = mkdtempSync(`${tmpdir()}/freshslot-chromium-`);
const options = [
  "--headless",
  "--disable-gpu",
  "--disable-dev-shm-usage",
  "--no-first-run",
  `--user-data-dir=${profile}`,
  // It talks to this server and to nothing else.
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-quic",
  "--disable-sync",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  // As root, Chromium does not start with its sandbox.
  ...(process.getuid?.() === 0 ? ["--no-sandbox"] : []),
  `http://127.0.0.1:${server.address().port}/?${only}`,
];
// It has a process group of its own, so that its helpers can be stopped with it.
const browser = spawn(process.env.CHROMIUM ?? "chromium", options, {
  detached: true,
  stdio: ["ignore", "ignore", "pipe"],
});
let log = "";
browser.stderr.on("data", (text) => (log += text));

function stop() {
  process.kill(-browser.pid, "SIGKILL");
}
process.once("SIGINT", stop).once("SIGTERM", stop);

await once(browser, "exit");
rmSync(profile, { recursive: true, force: true, maxRetries: 10 });
if (process.exitCode === undefined) {
  console.error(`${log}Chromium ended before the tests did.`);
}
process.exit(process.exitCode ?? 1);
