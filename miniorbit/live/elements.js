// Builds the live view's elements, and talks to its server. Names only ever become text nodes.
const $ = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const linkButton = (text, onclick) => element("button", { className: "link", onclick }, text);

// A button that sends one of the actions of actions.py.
const actionButton = (text, action, properties = {}) =>
  element("button", { className: "acts", onclick: () => act(action), ...properties }, text);

function table(headings, rows) {
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  return element("table", {}, line("th", headings), ...rows.map((row) => line("td", row)));
}

// Gives an element new children. If the button with the focus goes, the nearest of its sort gets
// the focus. While there is none, the element itself holds it.
function update(target, ...children) {
  const focused = document.activeElement, buttons = (sort) => [...target.querySelectorAll("button")].filter((b) => b.className === sort);
  if (focused?.tagName === "BUTTON" && target.contains(focused)) target.place = [focused.className, buttons(focused.className).indexOf(focused)];
  else if (focused !== target) target.place = undefined;
  patch(target, children);
  if (!target.place || (focused.isConnected && focused !== target)) return;
  const [sort, index] = target.place, heirs = buttons(sort);
  target.tabIndex = -1;
  (heirs[index] ?? heirs.at(-1) ?? target).focus({ preventScroll: true });
}

// The children that have not changed stay, so that a click is not lost.
function patch(target, children) {
  children = children.map((child) => (child instanceof Node ? child : new Text(child)));
  children.forEach((child, n) => {
    const old = target.childNodes[n];
    if (!old) target.append(child);
    else if (child.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(child.cloneNode())) {
      old.onclick = child.onclick;
      patch(old, [...child.childNodes]);
    } else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (target.childNodes.length > children.length) target.lastChild.remove();
}

async function ask(path, options) {
  const response = await fetch(path, options);
  if (response.status === 204) throw new Error("Nothing is running now.");
  if (response.ok) return response.json();
  throw new Error(response.status === 400 ? (await response.json()).error : await response.text());
}

// Shows a message in the banner, and disables the actions. Without a message, it enables them.
function announce(...parts) {
  $("banner").hidden = !parts.length;
  update($("banner"), ...parts);
  for (const control of document.querySelectorAll(".acts")) control.disabled = parts.length > 0;
}

// A double click, or a key that is held down, acts once. The second go might even hit another button.
addEventListener("click", (event) => {
  if (event.detail > 1 && event.target.matches("button.acts")) event.preventDefault(), event.stopPropagation();
}, true);
addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault(), true);

// Sends an action, unless the same one is under way. Returns whether it was done, and shows the
// reason if it was refused.
const underWay = new Set();
async function act(action) {
  const body = JSON.stringify(action);
  if (underWay.has(body)) return false;
  underWay.add(body);
  try {
    await ask("action", { method: "POST", headers: { "Content-Type": "application/json" }, body });
    $("refusal").hidden = true;
  } catch (error) {
    Object.assign($("refusal"), { hidden: false, textContent: `Not done: ${error.message}.` });
  }
  underWay.delete(body);
  return $("refusal").hidden;
}
