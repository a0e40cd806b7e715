// What the page does when the run has ended. The server then stays only until each page is done.
const KEPT_RUNS = 3, HOME = new URL(".", location).href;

// The name by which the server knows this page. It outlasts a reload.
const PAGE = (() => {
  const fresh = Math.random().toString(36).slice(2);
  try {
    return (sessionStorage.page ??= fresh);
  } catch {
    return fresh; // the browser is set to store nothing
  }
})();

addEventListener("pagehide", () => {
  if (state?.phase !== "ended") fetch(`left?page=${PAGE}`, { keepalive: true }).catch(() => null);
});

async function offerReport() {
  let parts = [state.error ? `The run has stopped early: ${state.error}.` : "The run has ended."];
  announce(...parts);
  const response = state.report && (await fetch(`report?page=${PAGE}`));
  if (response) {
    const href = URL.createObjectURL(await response.clone().blob());
    parts = [`${parts[0]} Its report is ${state.report}.`,
      element("a", { id: "open-report", href, target: "_blank" }, "Open the report"), element("a", { href, download: "report.html" }, "Save it")];
    announce(...parts);
  }
  const isKept = await keepCopies(response).then(() => true, () => false);
  if (!isKept) announce(...parts, element("span", {}, "This page will be gone if you reload it."));
  document.body.dataset.kept = isKept;
}

// Stores the page and the report in the browser, for keeper.js to serve, and lets the server go.
// Browsers allow the storing only on the loopback interface, and some not in a private window.
async function keepCopies(report) {
  try {
    if (navigator.serviceWorker.controller) return; // another tab has done it, or this one before a reload
    const copies = await caches.open(HOME);
    const parts = [...document.querySelectorAll("script, link[rel=stylesheet]")].map((part) => part.src ?? part.href);
    await copies.addAll([HOME, "world", "state", ...parts].map((address) => `${address}?page=${PAGE}`));
    if (report) await copies.put("report", report);
    await navigator.serviceWorker.register("keeper.js");
    await navigator.serviceWorker.ready;
    for (const old of (await caches.keys()).filter((name) => name.startsWith(location.origin)).slice(0, -KEPT_RUNS)) {
      await caches.delete(old);
      await (await navigator.serviceWorker.getRegistration(old))?.unregister();
    }
  } finally {
    await fetch(`done?page=${PAGE}`).catch(() => null);
  }
}
