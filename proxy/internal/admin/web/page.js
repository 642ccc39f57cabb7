// The server renders everything. This script fetches the page again, and changes only what differs,
// so that focus, scrolling and typed text stay as they are.
"use strict";

const refreshPause = 3000;
const typingPause = 250;
const answerTime = 5000;

const main = document.querySelector("main");
const offline = document.getElementById("offline");
const search = document.querySelector("input[type=search]");

let shownAt = new Date();
let timer;
let newestRequest = 0;

function patch(shown, fresh) {
  if (shown.isEqualNode(fresh)) {
    return;
  }
  if (shown.nodeName !== fresh.nodeName || shown.nodeType !== Node.ELEMENT_NODE) {
    shown.replaceWith(fresh);
    return;
  }
  for (const name of shown.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) {
      shown.removeAttribute(name);
    }
  }
  for (const { name, value } of fresh.attributes) {
    shown.setAttribute(name, value);
  }
  const shownChildren = [...shown.childNodes];
  const freshChildren = [...fresh.childNodes];
  shownChildren.slice(freshChildren.length).forEach((child) => child.remove());
  freshChildren.forEach((child, i) => (shownChildren[i] ? patch(shownChildren[i], child) : shown.append(child)));
}

// Sections come and go, so they are paired by their id and not by their place.
function patchSections(fresh) {
  const sections = [...fresh.children];
  const ids = sections.map((section) => section.id);
  [...main.children].filter((section) => !ids.includes(section.id)).forEach((section) => section.remove());
  sections.forEach((section, i) => {
    const shown = main.children[i];
    if (shown?.id === section.id) {
      patch(shown, section);
    } else {
      main.insertBefore(section, shown ?? null);
    }
  });
  [...main.children].slice(sections.length).forEach((section) => section.remove());
}

function show(page) {
  const focused = document.activeElement.closest("main a");
  const target = focused?.getAttribute("href");
  const section = focused?.closest("section");
  patchSections(page.querySelector("main"));
  patch(document.getElementById("uptime"), page.getElementById("uptime"));
  document.title = page.title;
  // Rows change places, and the focus follows its link.
  if (focused && document.activeElement.getAttribute("href") !== target) {
    const moved = [...section.querySelectorAll("a")].find((link) => link.getAttribute("href") === target);
    moved?.focus({ preventScroll: true });
  }
  shownAt = new Date();
}

function showProblem(problem) {
  offline.textContent = problem ? `${problem} What you see is from ${shownAt.toLocaleTimeString()}. Trying again.` : "";
  offline.hidden = !problem;
  main.classList.toggle("stale", Boolean(problem));
}

async function load() {
  try {
    const address = location.origin + location.pathname + location.search;
    const response = await fetch(address, { signal: AbortSignal.timeout(answerTime) });
    if (!response.ok) {
      return { problem: `Sluice answers with status ${response.status}.` };
    }
    const page = new DOMParser().parseFromString(await response.text(), "text/html");
    return page.getElementById("uptime") ? { page } : { problem: "Something other than sluice answers." };
  } catch {
    return { problem: "Sluice cannot be reached." };
  }
}

// Text that is selected is about to be copied, and must not change meanwhile.
function isSelecting() {
  const selection = getSelection();
  return !selection.isCollapsed && main.contains(selection.anchorNode);
}

async function refresh() {
  if (document.hidden) {
    return;
  }
  const request = ++newestRequest;
  const { page, problem } = await load();
  if (request !== newestRequest) {
    return;
  }
  refreshIn(refreshPause);
  if (page && isSelecting()) {
    showProblem("");
    main.classList.add("paused");
    return;
  }
  main.classList.remove("paused");
  if (page) {
    show(page);
  }
  showProblem(problem);
}

function refreshIn(pause) {
  clearTimeout(timer);
  timer = setTimeout(refresh, pause);
}

search.addEventListener("input", () => {
  const address = search.value ? `./?${new URLSearchParams({ q: search.value })}` : "./";
  // A search gets one entry in the browser's history, so that Back leads to where it began.
  if (new URLSearchParams(location.search).has("q")) {
    history.replaceState(null, "", address);
  } else {
    history.pushState(null, "", address);
  }
  newestRequest++;
  scrollTo(0, 0);
  refreshIn(typingPause);
});
addEventListener("popstate", () => {
  search.value = new URLSearchParams(location.search).get("q") ?? "";
  refreshIn(0);
});
document.addEventListener("visibilitychange", () => refreshIn(0));
refreshIn(refreshPause);
