# shellcheck shell=bash
_ferry() {
  # Bash cuts words at colons, and URLs have them.
  local line=${COMP_LINE:0:COMP_POINT} words candidate
  read -ra words <<<"$line"
  [[ $line == *[[:space:]] ]] && words+=('')
  local word=${words[-1]} before=
  [[ $word == *:* && $COMP_WORDBREAKS == *:* ]] && before=${word%"${word##*:}"}
  COMPREPLY=()
  while IFS= read -r candidate; do
    if [[ $candidate == . ]]; then
      [[ -z $before ]] || continue
      compopt -o filenames 2>/dev/null
      mapfile -t -O "${#COMPREPLY[@]}" COMPREPLY < <(compgen -f -- "$2")
    else
      COMPREPLY+=("${candidate#"$before"}")
    fi
  done < <("$1" __complete "${words[@]:1}" 2>/dev/null)
  [[ ${COMPREPLY[0]:-} != */ ]] || compopt -o nospace 2>/dev/null
  return 0
}
complete -F _ferry ferry
