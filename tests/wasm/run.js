// Runs each function that the module exports as a test.
//
// usage: node run.js BINDINGS.js [TEST]
//
// A panic aborts a wasm instance, so each test has a process of its own. That process must also end
// by itself, which shows that the test left no timer behind.

const { spawnSync } = require("node:child_process");

const [bindings, only] = process.argv.slice(2);

// The host's two clocks, which a test can move or round as a browser would.
const [dateNow, performanceNow] = [Date.now, performance.now.bind(performance)];
let wallStep = 0;
Date.now = () => dateNow() + wallStep;
globalThis.testHost = {
  sleep: (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds)),
  stepWallClock: (milliseconds) => (wallStep += milliseconds),
  // From here on, time passes only as the clocks are read, and both show it in whole grains.
  roundClocks(grain) {
    const [wall, steady] = [dateNow(), performanceNow()];
    let passed = 0;
    const read = (start) => Math.floor((start + (passed += grain / 50)) / grain) * grain;
    Date.now = () => Math.floor(read(wall));
    performance.now = () => read(steady + grain / 2);
  },
};

const tests = require(bindings);
if (only) {
  // It stays 1 if the test waits for something that can no longer happen.
  process.exitCode = 1;
  tests.show_panics();
  Promise.resolve(tests[only]()).then(() => (process.exitCode = 0));
} else {
  const names = Object.keys(tests).filter((name) => !/^(__|show_panics$)/.test(name));
  const failed = names.filter((name) => {
    const options = { stdio: "inherit", timeout: 60_000 };
    const { status, error } = spawnSync(process.execPath, [__filename, bindings, name], options);
    console.log(`test ${name} ... ${status === 0 ? "ok" : `FAILED ${error?.code ?? ""}`}`);
    return status !== 0;
  });
  console.log(`${names.length - failed.length} passed; ${failed.length} failed`);
  process.exitCode = names.length > 0 && failed.length === 0 ? 0 : 1;
}
