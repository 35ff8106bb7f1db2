# shellcheck shell=bash
_ferry() {
  # Bash cuts words at colons, and URLs have them.
  local line=${COMP_LINE:0:COMP_POINT} words candidate candidates=() takes_files=
  # shellcheck disable=SC2162  # it is meant to take out the backslashes of quoted names
  read -a words <<<"${line}x"
  words[-1]=${words[-1]%x}
  local word=${words[-1]} before=
  [[ $word == *:* && $COMP_WORDBREAKS == *:* ]] && before=${word%"${word##*:}"}
  while IFS= read -r candidate; do
    if [[ $candidate == . ]]; then takes_files=1; else candidates+=("${candidate#"$before"}"); fi
  done < <("$1" __complete "${words[@]:1}" 2>/dev/null)
  if [[ $takes_files && -z $before && ${#candidates[@]} == 0 ]]; then
    compopt -o default 2>/dev/null
  elif [[ $takes_files && -z $before ]]; then
    while IFS= read -rd '' candidate; do
      [[ ! -d $candidate ]] || candidate+=/
      [[ ! -e $candidate ]] || candidates+=("$candidate")
    done < <(shopt -u failglob && printf '%s\0' "$word"*)
  fi
  # Bash puts a completion into the command line as it is, and others have chosen these names.
  COMPREPLY=()
  for candidate in "${candidates[@]}"; do
    printf -v candidate %q "$candidate"
    COMPREPLY+=("$candidate")
  done
  [[ ${COMPREPLY[0]:-} != */ ]] || compopt -o nospace 2>/dev/null
  return 0
}
complete -F _ferry ferry
